"""Networks small enough to work by hand."""

from pathlib import Path

# From 1 to 2: straight in 10 + x/10 minutes, or by way of 3 in 15 + x/10. Then on to 4, by one link only.
DETOUR = """<NUMBER OF ZONES> 4
<NUMBER OF NODES> 4
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 4
<END OF METADATA>
~ init_node term_node capacity length free_flow_time b power speed toll link_type ;
1 2 100 1 10 1 1 0 50 1 ;
1 3 100 1 10 1 1 0 0 1 ;
3 2 500 1 5 0 1 0 0 1 ;
2 4 500 1 2 0 1 0 0 1 ;
"""


def write_text_file(folder: Path, name: str, text: str) -> Path:
    """Write a text file in the folder, and return its path."""
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name
