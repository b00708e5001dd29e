"""Notifications: a cycle puts them in an outbox, and a sender for each destination delivers them."""
