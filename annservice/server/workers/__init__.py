"""`serve --workers N`: processes that all search, of which one writes, behind one parent that deals out connections."""
