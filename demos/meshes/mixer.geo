// A tee that joins a branch to a pipe, and two crossed pins behind it that stir the two streams together.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 4, 0, 0, 0.5}; Cylinder(2) = {1, 0, 0, 0, 1.2, 0, 0.25};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {2, 0, -1, 0, 0, 2, 0.15}; Cylinder(5) = {2.8, -1, 0, 0, 2, 0, 0.15};
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{4, 5}; Delete;};
e = 1e-3;
pipe() = Surface In BoundingBox{-e, -1, -1, e, 1, 1};
branch() = Surface In BoundingBox{0, 1.2 - e, -1, 2, 1.2 + e, 1};
outflow() = Surface In BoundingBox{4 - e, -1, -1, 4 + e, 1, 1};
walls() = Surface{:}; walls() -= {pipe(), branch(), outflow()};
Physical Surface("pipe", 1) = {pipe()}; Physical Surface("outflow", 2) = {outflow()};
Physical Surface("walls", 3) = {walls()}; Physical Surface("branch", 4) = {branch()}; Physical Volume("fluid", 1) = {6};
Mesh.MeshSizeMin = 0.066; Mesh.MeshSizeMax = 0.066;
