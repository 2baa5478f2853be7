// The Python bindings of the atoms' motion.
#include <nanobind/stl/complex.h>

#include "../atoms/motion.hpp"
#include "common.hpp"

namespace aod {
namespace {

using Field = Array<const std::complex<float>, 2>;  // It is empty if the axis has no AOD.
using Table = Array<const double, 2>;
using Lines = Array<const double, 1>;

constexpr size_t max_aperture_half = 1000;
constexpr size_t max_aperture_stride = 100000;
constexpr size_t values_per_atom = 6;  // Three of position and three of velocity, as in atoms::Atom.

// The arrays that describe one axis of an atoms::Scene.
struct AxisField {
    Field field;
    Table centre;
    Table coupling;
    Lines static_lines;
};

// Checks that an axis's arrays have matching shapes, and returns pointers into them.
atoms::PathFields to_path_fields(const AxisField& axis, int margin) {
    const size_t paths = axis.centre.shape(0);
    const size_t steps = axis.centre.shape(1);
    expect(axis.coupling.shape(0) == paths && axis.coupling.shape(1) == steps, "bad coupling");
    const bool has_aod = axis.field.size() > 0;
    expect(!has_aod || (axis.field.shape(0) == paths && axis.field.shape(1) == steps + 2 * margin), "bad field");
    return {has_aod ? axis.field.data() : nullptr, axis.centre.data(), axis.coupling.data(), int64_t(steps)};
}

// Moves the atoms from step `first` to step `last`, updating `states` in place, and writes each one's potential energy.
void propagate_atoms(const std::array<const AxisField*, 2>& axes, const atoms::Aperture& aperture, double static_depth,
                     std::array<double, 3> acceleration, Array<const int64_t, 2> paths, int64_t first, int64_t last,
                     Array<double, 2> states, Array<double, 1> potentials) {
    const size_t count = states.shape(0);
    expect(axes[0] && axes[1], "bad scene");
    expect(within(aperture.half, 1, max_aperture_half) && within(aperture.stride, 1, max_aperture_stride), "bad scene");
    expect(states.shape(1) == values_per_atom && paths.shape(0) == count && paths.shape(1) == 2, "bad atoms");
    expect(potentials.shape(0) == count && 0 <= first && first <= last, "bad atoms");
    atoms::Scene scene{{}, aperture, {}, static_depth, {acceleration[0], acceleration[1], acceleration[2]}};
    for (int a = 0; a < 2; a++) {
        scene.sound[a] = to_path_fields(*axes[a], aperture.margin());
        scene.static_lines[a] = {axes[a]->static_lines.data(), axes[a]->static_lines.shape(0)};
        expect(last < scene.sound[a].steps, "too many steps");
        for (size_t i = 0; i < count; i++) expect(size_t(paths(i, a)) < axes[a]->centre.shape(0), "no such path");
    }
    const nb::gil_scoped_release released;
    auto* atom = reinterpret_cast<atoms::Atom*>(states.data());
    const auto* path = reinterpret_cast<const atoms::Path*>(paths.data());
    atoms::propagate(scene, path, first, last, {atom, count});
    for (size_t i = 0; i < count; i++) potentials(i) = atoms::potential(scene, path[i], last, atom[i]);
}

}  // namespace

void bind_atoms(nb::module_& m) {
    nb::class_<AxisField>(m, "AxisField")
        .def(nb::init<Field, Table, Table, Lines>(), "field"_a, "centre"_a, "coupling"_a, "static_lines"_a);
    nb::class_<atoms::Aperture>(m, "Aperture").def(nb::init<int, int, double, double>());
    m.def("propagate_atoms", propagate_atoms, "axes"_a, "aperture"_a, "static_depth"_a, "pull"_a, "paths"_a, "first"_a,
          "last"_a, "states"_a.noconvert(), "potentials"_a.noconvert());
}

}  // namespace aod
