"""Reading users' own tables, arrays, beds and outlines."""
