"""Firedrake's meshes and Functions, in and out, and Gmsh's files."""
