"""The design maps and limits that make a part fit to be made. Each is imported when a case asks for it."""
