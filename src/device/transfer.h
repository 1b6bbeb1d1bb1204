#pragma once

#include <functional>

#include "device/tensor.h"

namespace vqround {

/// `tensor` on `device`; undefined if it is. To a GPU it goes through pinned memory, and the host does not wait.
Tensor upload(const Tensor& tensor, Device device);

/// Starts `to.copy_(from)`, and returns what finishes it. From a GPU to the host, more work can be queued in between.
std::function<void()> start_copy(const Tensor& to, const Tensor& from);

/// Runs `uploads` on a stream of their own, which starts when the work queued on `device` so far is done.
/// The work queued after a call to the result waits for them.
std::function<void()> upload_aside(Device device, const std::function<void()>& uploads);

/// Calls `use(i, fetch(i))` for each i below `count`. On a GPU, what `fetch` uploads for one turn arrives while the
/// turn before it computes.
template <class Fetch, class Use>
void for_each_fetched(int64_t count, Device device, const Fetch& fetch, const Use& use) {
  decltype(fetch(0)) next;
  std::function<void()> wait;
  if (count > 0) wait = upload_aside(device, [&] { next = fetch(0); });
  for (int64_t i = 0; i < count; ++i) {
    wait();
    auto current = std::exchange(next, {});
    if (i + 1 < count) wait = upload_aside(device, [&] { next = fetch(i + 1); });
    use(i, current);
  }
}

}  // namespace vqround
