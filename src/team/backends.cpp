#include "team/backends.h"

#include <atomic>
#include <cstdlib>
#include <torch/csrc/distributed/c10d/PrefixStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>
#ifdef USE_C10D_NCCL
#include <torch/csrc/distributed/c10d/nccl2/ProcessGroupNCCL.hpp>
#endif

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {
namespace {

/// A process may wait as long as another computes, or waits for a lock. Ends are noticed without a timeout.
constexpr std::chrono::hours patience(24 * 24);

c10::intrusive_ptr<c10d::Store> meet(const Launch& launch) {
  c10d::TCPStoreOptions options;
  options.port = launch.port;
  options.isServer = launch.rank == 0 && !launch.has_store;
  options.numWorkers = launch.size;
  options.waitWorkers = false;
  return c10::make_intrusive<c10d::TCPStore>(launch.address, options);
}

c10::intrusive_ptr<c10d::Store> within(const c10::intrusive_ptr<c10d::Store>& store, const Launch& launch,
                                       std::string_view name) {
  return c10::make_intrusive<c10d::PrefixStore>(strfmt("vqround/{}/{}", launch.attempt, name), store);
}

c10::intrusive_ptr<c10d::Backend> start_gloo(const c10::intrusive_ptr<c10d::Store>& store, const Launch& launch) {
  using Gloo = c10d::ProcessGroupGloo;
  // Gloo itself would wait for a missing process with all its patience; the store gives up after five minutes.
  const auto arrivals = within(store, launch, "arrivals");
  arrivals->set(std::to_string(launch.rank), std::vector<uint8_t>{1});
  for (int rank = 0; rank < launch.size; ++rank) arrivals->wait({std::to_string(rank)});

  const auto options = Gloo::Options::create(patience);
  const char* interface = std::getenv("GLOO_SOCKET_IFNAME");
  if (interface != nullptr) {
    options->devices = {Gloo::createDeviceForInterface(interface)};
  } else {
    options->devices = {launch.address.starts_with("127.") ? Gloo::createDeviceForHostname(launch.address)
                                                           : Gloo::createDefaultDevice()};
  }
  return c10::make_intrusive<Gloo>(within(store, launch, "gloo"), launch.rank, launch.size, options);
}

c10::intrusive_ptr<c10d::Backend> start_nccl([[maybe_unused]] const c10::intrusive_ptr<c10d::Store>& store,
                                             [[maybe_unused]] const Launch& launch, [[maybe_unused]] Device device) {
#ifdef USE_C10D_NCCL
  if (device.is_cuda()) {
    using Nccl = c10d::nccl2::ProcessGroupNCCL;
    const auto options = Nccl::Options::create();
    options->timeout = patience;
    auto nccl = c10::make_intrusive<Nccl>(within(store, launch, "nccl"), launch.rank, launch.size, options);
    nccl->setBoundDeviceId(device);
    return nccl;
  }
#endif
  return {};
}

}  // namespace

struct Backends::State {
  c10::intrusive_ptr<c10d::Backend> gloo, nccl;
  c10::intrusive_ptr<c10d::Work> lifeline;
  std::atomic<bool> is_watching = true;

  template <class Collective>
  void run(const Tensor& tensor, const Collective& collective) const {
    const bool is_direct = tensor.is_cpu() || nccl;
    std::vector<Tensor> operands = {is_direct ? tensor : tensor.cpu()};
    try {
      collective(operands[0].is_cpu() ? *gloo : *nccl, operands)->wait();
    } catch (const std::exception&) {
      if (interrupt_asked()) throw Interrupted();
      if (!operands[0].is_cpu()) throw;  // NCCL fails for many reasons, and names them.
      throw Abandoned();
    }
    if (!is_direct) tensor.copy_(operands[0]);
  }
};

Backends::Backends(const Launch& launch, Device device) : state_(std::make_unique<State>()) {
  try {
    const auto store = meet(launch);
    state_->gloo = start_gloo(store, launch);
    state_->nccl = start_nccl(store, launch, device);
  } catch (const std::exception& error) {
    fail("the {} processes did not meet at {}, port {}: {}", launch.size, quote(launch.address), launch.port,
         error.what());
  }
  // Each waits for a message that its neighbour never sends. The wait fails when the neighbour's socket closes.
  std::vector<Tensor> message = {at::zeros({1})};
  state_->lifeline = state_->gloo->recv(message, (launch.rank + 1) % launch.size, /*tag=*/0);
  watcher_ = std::thread([&state = *state_] {
    try {
      state.lifeline->wait();
    } catch (const std::exception&) {
      if (!state.is_watching) return;
      set_abandoned(true);
      if (state.nccl) state.nccl->abort();
    }
  });
}

Backends::~Backends() {
  stop_watching();
  state_->lifeline->abort();
  watcher_.join();
  set_abandoned(false);
}

void Backends::stop_watching() { state_->is_watching = false; }

void Backends::sum(const Tensor& tensor) const {
  state_->run(tensor,
              [](c10d::Backend& backend, std::vector<Tensor>& operands) { return backend.allreduce(operands); });
}

void Backends::broadcast(const Tensor& tensor, int from) const {
  c10d::BroadcastOptions options;
  options.rootRank = from;
  // As bytes, because neither library takes every type.
  state_->run(tensor.view(-1).view(at::kByte), [&](c10d::Backend& backend, std::vector<Tensor>& operands) {
    return backend.broadcast(operands, options);
  });
}

}  // namespace vqround
