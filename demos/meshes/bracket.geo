// An angle bracket in mm, with two fillets and two bolt holes. `make meshes` saves it as bracket.step.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 60, 8, 30}; Box(2) = {52, 0, 0, 8, 45, 30};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
inside[] = Curve In BoundingBox{51, 7, -1, 53, 9, 31}; outside[] = Curve In BoundingBox{59, -1, -1, 61, 1, 31};
rounded[] = Fillet{3}{inside[], outside[]}{6};
Cylinder(10) = {12, -1, 15, 0, 10, 0, 4}; Cylinder(11) = {30, -1, 15, 0, 10, 0, 4};
BooleanDifference(20) = {Volume{rounded[]}; Delete;}{Volume{10, 11}; Delete;};
