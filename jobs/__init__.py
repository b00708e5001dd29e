"""What runs: one file for each job."""
