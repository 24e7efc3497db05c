// A unit disc in a square.
SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -2, 0, 4, 4}; Disk(2) = {0, 0, 0, 1};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("disc") = {2}; Physical Surface("matrix") = {3};
Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeMax = 1;
