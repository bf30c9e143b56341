"""Series in any layout: their times, their groups and their values."""
