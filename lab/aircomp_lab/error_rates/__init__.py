"""Error rates of the whole waveform chain: measuring points, storing them and drawing them."""
