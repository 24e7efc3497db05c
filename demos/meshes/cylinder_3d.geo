// The benchmark 3D-1Z of Schaefer and Turek.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41}; Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e = 1e-3;
inflow() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
outflow() = Surface In BoundingBox{2.5 - e, -e, -e, 2.5 + e, 1, 1};
cylinder() = Surface In BoundingBox{0.4, 0.1, -e, 0.6, 0.3, 1};
walls() = Surface{:}; walls() -= {inflow(), outflow(), cylinder()};
Physical Surface("inflow", 1) = {inflow()}; Physical Surface("outflow", 2) = {outflow()};
Physical Surface("walls", 3) = {walls()}; Physical Surface("cylinder", 4) = {cylinder()}; Physical Volume("fluid", 1) = {3};
Field[1] = MathEval; Field[1].F = "Min(0.16, 0.018 + 0.3 * Sqrt((x - 0.5)^2 + (y - 0.2)^2))"; Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0; Mesh.ElementOrder = 2;
