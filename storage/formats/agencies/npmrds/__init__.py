"""The US National Performance Management Research Data Set."""
