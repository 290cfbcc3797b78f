#include "kernels/tflite/workspace.h"

#include <pthread.h>

#include <algorithm>
#include <map>
#include <mutex>
#include <utility>

namespace bnnconv {
namespace {

constexpr int kMaxThreads = 256;

// A TfLiteContext has no slot for a custom op's shared state, so we look it up by address.
struct Registry {
  std::mutex mutex;
  std::map<std::pair<const TfLiteContext*, int>, std::weak_ptr<Workspace>> workspaces;
};

Registry& GetRegistry() {
  // Never destroyed, since an interpreter may outlive this library's statics.
  static Registry* const registry = [] {
    // Otherwise a child could inherit the lock from a thread that it does not have.
    const auto unlock = [] { GetRegistry().mutex.unlock(); };
    pthread_atfork([] { GetRegistry().mutex.lock(); }, unlock, unlock);
    return new Registry;
  }();
  return *registry;
}

}  // namespace

std::shared_ptr<Workspace> Workspace::Of(const TfLiteContext& context) {
  const int threads = std::clamp(context.recommended_num_threads, 1, kMaxThreads);
  Registry& registry = GetRegistry();
  const std::lock_guard lock(registry.mutex);
  auto& workspaces = registry.workspaces;
  if (std::shared_ptr<Workspace> workspace = workspaces[{&context, threads}].lock()) return workspace;

  for (auto entry = workspaces.begin(); entry != workspaces.end();) {
    entry = entry->second.expired() ? workspaces.erase(entry) : std::next(entry);
  }
  auto workspace = std::make_shared<Workspace>(threads);
  workspaces[{&context, threads}] = workspace;
  return workspace;
}

void Workspace::ReserveScratch(size_t bytes) {
  if (bytes <= scratch_bytes_) return;
  scratch_.reset(operator new(bytes, std::align_val_t{kScratchAlignment}));
  scratch_bytes_ = bytes;
}

}  // namespace bnnconv
