"""What people look at: charts and pages, made from plain data."""
