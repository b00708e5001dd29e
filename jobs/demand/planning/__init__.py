"""`demand distribute`, `assign`, `adjust` and `what-if`, which work from files to files."""
