"""`tune`: search a method's parameters on past days, and save them if they win on later ones."""
