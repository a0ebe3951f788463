"""Things other than cloth: cards, rigid poses, falls and swings."""
