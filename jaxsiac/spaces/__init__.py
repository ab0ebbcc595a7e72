"""The discretisations in space: `dg` and `subcell`, behind the one operator of `common`."""
