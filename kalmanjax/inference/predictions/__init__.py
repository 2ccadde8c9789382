"""What is said of a measurement before it is made, and how well that does."""
