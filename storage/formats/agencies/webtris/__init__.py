"""WebTRIS, of National Highways in England."""
