"""What a series is made of: rows, exact times, named columns, and the merging of logs."""
