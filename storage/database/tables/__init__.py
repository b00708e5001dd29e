"""The PostgreSQL tables: one file for each family of them."""
