"""The scripts that train the shipped models, and measure them on roads that they have not seen."""
