// The gap between two concentric spheres.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 2}; Sphere(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
inner[] = Surface In BoundingBox{-1.1, -1.1, -1.1, 1.1, 1.1, 1.1};
outer[] = Surface{:}; outer[] -= inner[];
Physical Surface("inner") = {inner[]}; Physical Surface("outer") = {outer[]}; Physical Volume("fluid") = {3};
Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeMax = 1.2; Mesh.MeshSizeFromCurvature = 8;
