"""From crossings to density: the three methods, and their result."""
