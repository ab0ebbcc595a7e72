"""A whole run on a short line of elements as one kernel, with an element in each lane."""
