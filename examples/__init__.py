"""Short programs that use jiqa. The tests run them."""
