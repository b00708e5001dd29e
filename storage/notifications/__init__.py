"""Telling people and other systems of alerts: the destinations, the messages, and the ways to send them."""
