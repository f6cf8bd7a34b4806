"""From an array or a file to its restored copy, with the method, the types and the tiles chosen."""
