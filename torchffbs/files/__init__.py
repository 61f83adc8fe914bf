"""Files and plots: reading data, writing results and drawing them."""
