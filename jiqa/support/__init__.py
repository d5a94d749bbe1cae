"""What every part needs: errors, files, devices, hosts, progress and stored formats."""
