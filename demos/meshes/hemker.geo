// (-3, 9) x (-3, 3) less the unit disc.
far = 1.5; near = 0.4;
Point(1) = {-3, -3, 0, far}; Point(2) = {9, -3, 0, far}; Point(3) = {9, 3, 0, far}; Point(4) = {-3, 3, 0, far};
Point(5) = {0, 0, 0, near};
Point(6) = {1, 0, 0, near}; Point(7) = {0, 1, 0, near}; Point(8) = {-1, 0, 0, near}; Point(9) = {0, -1, 0, near};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Physical Curve("inflow", 1) = {4}; Physical Curve("circle", 2) = {5:8}; Physical Curve("open", 3) = {1:3};
Physical Surface("fluid", 1) = {1};
Mesh.ElementOrder = 2;
