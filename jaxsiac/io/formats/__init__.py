"""Reading and writing files. Their libraries load only when used."""
