// Two regions of 2 mm x 1 mm, in millimetres and far from the origin. The top has no label; 4 is the interface.
// `make meshes` writes it in four formats, and once with two types of cell.
x = 50000; y = -20000; h = 0.8;
Point(1) = {x, y, 0, h}; Point(2) = {x + 2, y, 0, h}; Point(3) = {x + 4, y, 0, h};
Point(4) = {x + 4, y + 1, 0, h}; Point(5) = {x + 2, y + 1, 0, h}; Point(6) = {x, y + 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve(1) = {6}; Physical Curve(2) = {3}; Physical Curve(3) = {1, 2}; Physical Curve(4) = {7};
Physical Surface(10) = {1}; Physical Surface(20) = {2};
If (Exists(mixed)) Recombine Surface{1}; EndIf
