"""Score forecasts on the data that followed them."""
