"""Other programs' files: meshes, surfaces and decks."""
