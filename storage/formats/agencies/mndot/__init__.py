"""The loop detectors of the Minnesota Department of Transportation: its IRIS files and its Mayfly archive."""
