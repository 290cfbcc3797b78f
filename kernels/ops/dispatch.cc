#include "kernels/ops/dispatch.h"

#include <algorithm>
#include <cstdlib>
#include <string>

#include "kernels/ops/conv/scheme.h"
#include "kernels/ops/real/scheme.h"
#include "kernels/ops/selection.h"

namespace bnnconv {
namespace {

// The fastest comes first.
std::vector<const micro::Isa*> AvailableIsas() {
  std::vector<const micro::Isa*> isas;
  for (const micro::Isa* isa : {micro::Avx512(), micro::Avx2(), micro::Neon(), micro::Portable()}) {
    if (isa) isas.push_back(isa);
  }
  return isas;
}

std::vector<const NamedScheme*> SchemesOf(const micro::Isa& isa) {
  std::vector<const NamedScheme*> schemes(std::begin(kSchemes), std::end(kSchemes));
  schemes.insert(schemes.end(), std::begin(kRealSchemes), std::end(kRealSchemes));
  const auto is_missing = [&](const NamedScheme* scheme) { return !scheme->is_offered(isa); };
  schemes.erase(std::remove_if(schemes.begin(), schemes.end(), is_missing), schemes.end());
  return schemes;
}

// Leaves `chosen` alone if the variable is unset or empty.
template <class T>
Status ChooseByName(const char* variable, const std::vector<const T*>& choices, const T** chosen) {
  const char* value = std::getenv(variable);
  if (!value || !*value) return {};
  std::string names;
  for (const T* choice : choices) {
    if (std::string(value) == choice->name) {
      *chosen = choice;
      return {};
    }
    names.append(names.empty() ? "" : ", ").append(choice->name);
  }
  return Status::Error(variable, " is '", value, "', but this CPU can run only: ", names);
}

}  // namespace

Status Select(Selection* selection) {
  const std::vector<const micro::Isa*> isas = AvailableIsas();
  *selection = {isas.front(), nullptr};
  BNNCONV_RETURN_IF_ERROR(ChooseByName("BNNCONV_ISA", isas, &selection->isa));
  return ChooseByName("BNNCONV_KERNEL", SchemesOf(*selection->isa), &selection->preferred);
}

Status ActiveIsa(const char** name) {
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  *name = selection.isa->name;
  return {};
}

std::vector<KernelName> AvailableKernels() {
  std::vector<KernelName> names;
  for (const micro::Isa* isa : AvailableIsas()) {
    for (const NamedScheme* scheme : SchemesOf(*isa)) {
      const bool is_real = std::count(std::begin(kRealSchemes), std::end(kRealSchemes), scheme) > 0;
      names.push_back({isa->name, scheme->name, is_real});
    }
  }
  return names;
}

}  // namespace bnnconv
