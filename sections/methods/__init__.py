"""The speed forecasting methods, one to a file. `contract.py` says what a method must do; `registry.py` lists them."""
