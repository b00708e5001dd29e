"""The data of the page's views. These routes are private to the page, and may change."""
