// A ring of radius 2, whose section has the radius 0.8.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 2, 0.8};
Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeMax = 0.8;
