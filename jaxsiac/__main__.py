"""`python -m jaxsiac`."""

from .cli import main

main()
