"""The true shape of a mesh: from equations or a CAD file to charts on the roots; and a polygon's kinks."""
