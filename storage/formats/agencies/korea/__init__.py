"""The Korea Expressway Corporation's tables."""
