"""What every layer uses: safe arithmetic, pytrees, messages, and writes that lose nothing."""
