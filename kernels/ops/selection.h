// The inside of dispatch.h.
#ifndef KERNELS_OPS_SELECTION_H_
#define KERNELS_OPS_SELECTION_H_

#include <optional>
#include <utility>

#include "kernels/micro/kernels.h"
#include "kernels/ops/status.h"

namespace bnnconv {

// What the binary and the real-valued schemes have in common.
struct NamedScheme {
  const char* name;
  bool (*is_offered)(const micro::Isa&);
};

struct Selection {
  const micro::Isa* isa = nullptr;
  const NamedScheme* preferred = nullptr;  // null leaves the choice to the schemes' estimates
};

Status Select(Selection* selection);

// Returns the preferred scheme if it can run the problem, and otherwise the cheapest, with its plan.
template <class Scheme, size_t kCount, class Problem>
auto Choose(const Selection& selection, const Scheme* const (&schemes)[kCount], const Problem& problem) {
  using Plan = typename decltype(schemes[0]->plan(*selection.isa, problem))::value_type;
  std::pair<const Scheme*, Plan> best = {};
  for (const Scheme* scheme : schemes) {
    if (!scheme->is_offered(*selection.isa)) continue;
    const std::optional<Plan> plan = scheme->plan(*selection.isa, problem);
    if (!plan) continue;
    if (!best.first || plan->cycles < best.second.cycles || scheme == selection.preferred) best = {scheme, *plan};
    if (scheme == selection.preferred) break;
  }
  return best;
}

}  // namespace bnnconv

#endif  // KERNELS_OPS_SELECTION_H_
