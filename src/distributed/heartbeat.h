#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <torch/csrc/distributed/c10d/Backend.hpp>

#include "distributed/launch.h"

namespace vqround {

/// Notices that another process has ended or cannot be reached, whatever this one is doing.
///
/// A process that ends closes its sockets, but a broken link or a machine without power says nothing. And a collective
/// can have no time limit, since one process may compute for hours while the others wait. So a thread in each process
/// sends its neighbour a message every second, and only those have a limit.
class Heartbeat {
 public:
  /// `ring` is a Gloo group that carries nothing else. The thread calls `on_loss` at most once.
  Heartbeat(c10::intrusive_ptr<c10d::Backend> ring, const Launch& launch, std::function<void()> on_loss);
  ~Heartbeat();
  Heartbeat(const Heartbeat&) = delete;
  Heartbeat& operator=(const Heartbeat&) = delete;

  /// From now on the others may end. `on_loss` is then put off for the limit, in which a last collective can finish.
  void expect_ends();

 private:
  void beat();
  void wait_for(const c10::intrusive_ptr<c10d::Work>& message);
  /// Returns early, and false, once the destructor runs.
  bool pause(std::chrono::seconds time);

  c10::intrusive_ptr<c10d::Backend> ring_;
  Launch launch_;
  std::function<void()> on_loss_;

  std::mutex mutex_;
  std::condition_variable stopped_;
  bool is_stopping_ = false;
  std::atomic<bool> expects_ends_ = false;
  c10::intrusive_ptr<c10d::Work> awaited_;
  std::thread thread_;
};

/// Makes all that waits in a Gloo group fail, here and at the other end of each link that still works.
void break_off(c10d::Backend& gloo);

}  // namespace vqround
