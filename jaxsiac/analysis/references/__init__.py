"""What a solution is compared with."""
