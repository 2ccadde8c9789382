"""Tables, in and out."""
