"""The road network: detectors, carriageways, junctions, local and global sections, and regions."""
