"""Building blocks that know nothing of conservation laws."""
