// A quarter of the ring 1 < r < 2, or with dim = 3 that quarter as a pipe of length 1. With boxes = 1 it has
// quadrilaterals or hexahedra. The outer wall is in two groups, the cut along y = 0 in none, and "wall" names two things.
DefineConstant[dim = 2, boxes = 0];
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 2; Transfinite Curve{2, 4} = 5; Transfinite Surface{1};
If (boxes) Recombine Surface{1}; EndIf
If (dim == 2)
  Physical Curve("outer wall", 1) = {2}; Physical Curve("wall", 2) = {2, 4}; Physical Curve("Einlaß", 3) = {3};
  Physical Surface("wall", 7) = {1}; Physical Surface("steel", 8) = {1};
Else
  If (boxes) sides[] = Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; };
  Else sides[] = Extrude {0, 0, 1} { Surface{1}; Layers{1}; }; EndIf
  Physical Surface("outer wall", 1) = {sides[3]}; Physical Surface("wall", 2) = {sides[3], sides[5]};
  Physical Surface("Einlaß", 3) = {sides[4]}; Physical Volume("wall", 7) = {1}; Physical Volume("steel", 8) = {1};
EndIf
