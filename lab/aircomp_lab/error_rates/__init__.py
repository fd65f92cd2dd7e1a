"""Error rates of the whole waveform chain: measuring points and storing them."""
