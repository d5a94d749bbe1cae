"""What a method is made of: a sampler, an objective and a readout."""
