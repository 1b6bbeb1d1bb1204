#include "solver/experts.h"

#include <ATen/ops/tensor.h>

#include "base/interrupt.h"
#include "device/transfer.h"
#include "files/pages.h"
#include "kernels/dispatch.h"
#include "kernels/products.h"
#include "model/nn/experts.h"
#include "statistics/routed_tokens.h"

namespace vqround {
namespace {

/// The sums from which some experts' matrices are solved.
struct ExpertSums {
  Tensor upper;  ///< [E, K, K]: the Hessians.
  Tensor drift;  ///< Undefined without drift correction.
};

/// The tokens that some experts get of several batches, sorted by expert.
struct ExpertBatch {
  TokenCounts counts;
  Visits visits;
  Tensor seen,
      exact;  ///< Their hidden states in the model whose inputs count, and in the float one if drift is corrected.
};

/// Collects visits from one batch after another. An expert gets only a few tokens of each, too few for a fast product.
class VisitQueue {
 public:
  VisitQueue(int64_t begin, int64_t end) : begin_(begin), places_(end - begin) {}

  int64_t size() const { return size_; }

  /// `seen` and `exact` have a row for each token of the batch. The second may be undefined.
  void add(const RoutedBatch& batch, const Tensor& seen, const Tensor& exact) {
    const int64_t first = batch.starts[begin_], last = batch.starts[begin_ + places_.size()];
    for (size_t i = 0; i < places_.size(); ++i) {
      for (int64_t visit = batch.starts[begin_ + i]; visit < batch.starts[begin_ + i + 1]; ++visit)
        places_[i].push_back(size_ + visit - first);
    }
    size_ += last - first;
    const Tensor tokens = batch.tokens.slice(0, first, last);
    values_.push_back(batch.values.slice(0, first, last));
    seen_.push_back(seen.index_select(0, tokens));
    if (exact.defined()) exact_.push_back(exact.index_select(0, tokens));
  }

  /// Empties the queue.
  ExpertBatch take() {
    TokenCounts counts;
    std::vector<int64_t> order;
    for (std::vector<int64_t>& own : places_) {
      counts.push_back(std::ssize(own));
      std::ranges::copy(std::exchange(own, {}), std::back_inserter(order));
    }
    size_ = 0;
    const Tensor places = upload(at::tensor(order), values_.front().device());
    const auto sorted = [&](std::vector<Tensor>& parts) {
      return parts.empty() ? Tensor() : at::cat(std::exchange(parts, {})).index_select(0, places);
    };
    return {counts, visits_of(sorted(values_)), sorted(seen_), sorted(exact_)};
  }

 private:
  int64_t begin_;
  int64_t size_ = 0;
  std::vector<std::vector<int64_t>> places_;
  std::vector<Tensor> values_, seen_, exact_;
};

class ExpertWalker {
 public:
  ExpertWalker(const ExpertWalk& walk, const BranchSpec& branch)
      : walk_(walk),
        branch_(branch),
        spec_(*branch.experts()),
        precision_(walk.states.pass().precision),
        device_(walk.states.processes().device()),
        routed_(route_tokens(walk.states, walk.exact, branch, walk.options.balance, walk.options.drift > 0)) {}

  int64_t run() {
    const auto count = std::ssize(spec_.routed);
    const MatrixSpec& down = walk_.exact.spec().matrices[spec_.routed.front().down];
    const int64_t step = experts_at_once(down.outputs, down.inputs);
    for (int64_t first = 0; first < count; first += step) walk_group(first, std::min(first + step, count));
    if (spec_.shared) walk_group(count, count + 1);

    return std::ranges::count_if(routed_.counts,
                                 [&](int64_t tokens) { return tokens < std::max(down.inputs, down.outputs); });
  }

 private:
  // An expert goes by its number here, and the shared one follows the routed ones. `first` is the first of several.
  bool is_shared(int64_t first) const { return first == std::ssize(spec_.routed); }
  const ExpertSpec& matrices_of(int64_t first) const { return is_shared(first) ? *spec_.shared : spec_.routed[first]; }
  bool corrects_drift() const { return walk_.options.drift > 0; }
  Tensor input_of(int64_t first, const Tensor& stream) const {
    const Tensor x = walk_.exact.read(branch_, stream);
    return is_shared(first) ? x : routed_input(walk_.exact, spec_, stream, x, precision_);
  }

  using Adder = void (ExpertWalker::*)(int64_t, const ExpertBatch&, const ExpertSums&) const;
  using Solver = void (ExpertWalker::*)(int64_t, const ExpertSums&) const;

  /// One pass over the hidden states, which sums and then solves one kind of matrix of the experts [begin, end).
  void walk_matrices(int64_t begin, int64_t end, int64_t drift_rows, int64_t inputs, Adder add,
                     Solver solve_some) const {
    const int64_t count = end - begin;
    const ExpertSums sums = {at::zeros({count, inputs, inputs}, device_),
                             corrects_drift() ? at::zeros({count, drift_rows, inputs}, device_) : Tensor()};
    VisitQueue queue(begin, end);
    walk_.states.update([&](int64_t index, const HiddenBatch& batch) {
      queue.add(routed_.batches[index], stream_rows(walk_.exact, seen_state(batch)),
                corrects_drift() ? stream_rows(walk_.exact, batch.exact) : Tensor());
      const bool is_last = index + 1 == std::ssize(routed_.batches);
      if (queue.size() >= (is_last ? 1 : gathered_visits(drift_rows))) (this->*add)(begin, queue.take(), sums);
    });
    // A CPU gains nothing from a batch, and works fastest on what fits its cache.
    const int64_t step = kernels_on(device_) == Kernels::cpu ? 1 : count;
    for (int64_t first = 0; first < count; first += step) {
      check_interrupt();
      (this->*solve_some)(begin + first, {sums.upper.narrow(0, first, step),
                                          corrects_drift() ? sums.drift.narrow(0, first, step) : Tensor()});
    }
    release_pages();
  }

  void walk_group(int64_t begin, int64_t end) const {
    const MatrixSpec& down = walk_.exact.spec().matrices[matrices_of(begin).down];
    walk_matrices(begin, end, down.outputs, down.outputs, &ExpertWalker::add_to_readers, &ExpertWalker::solve_readers);
    walk_matrices(begin, end, down.outputs, down.inputs, &ExpertWalker::add_to_writer, &ExpertWalker::solve_writer);
  }

  // With X̃ the inputs that an expert gets, times the router's weights, H = X̃ᵀX̃. Drift correction moves a matrix W
  // toward W + Mᵀ X̃ H⁻¹, where M is what its outputs miss of the float model's.

  void add_to_readers(int64_t first, const ExpertBatch& batch, const ExpertSums& sums) const {
    const Visits& visits = batch.visits;
    const Tensor seen = input_of(first, batch.seen);
    const Tensor x = seen * visits.weight;
    add_grouped_gram(sums.upper, x, batch.counts, coarse(precision_));
    if (!corrects_drift()) return;
    add_grouped_outer(sums.drift, (input_of(first, batch.exact) - seen).mul_(visits.weight * visits.agrees), x,
                      batch.counts, coarse(precision_));
  }

  void solve_readers(int64_t first, const ExpertSums& sums) const {
    if (!is_shared(first)) sums.upper.add_(routed_.gram, sums.upper.size(1) * routed_.gram_weight);
    const Hessian hessian = walk_.factorized(sums.upper, sums.drift);
    SolverTask task = {matrices_of(first).readers(), sums.upper.size(0), &hessian};
    const Tensor shift = corrects_drift() ? solve(hessian, sums.drift) : Tensor();
    if (corrects_drift()) {
      task.corrected = [&](const Tensor& rows, int64_t expert, int64_t) {
        return rows.baddbmm(rows, shift.narrow(0, expert, rows.size(0)), 1, walk_.options.drift);
      };
    }
    walk_.solve(task);
  }

  Tensor values_of(const Block& block, int64_t first, const Tensor& input, const Tensor& weights,
                   const TokenCounts& counts) const {
    return expert_values(block, spec_, matrices_of(first), input, weights, counts, precision_);
  }

  void add_to_writer(int64_t first, const ExpertBatch& batch, const ExpertSums& sums) const {
    const Visits& visits = batch.visits;
    const Tensor seen = values_of(walk_.rounded, first, input_of(first, batch.seen), visits.weight, batch.counts);
    const Tensor x = seen * visits.balance;
    add_grouped_gram(sums.upper, x, batch.counts, coarse(precision_));
    if (!corrects_drift()) return;
    const Tensor exact = values_of(walk_.exact, first, input_of(first, batch.exact), visits.exact_weight, batch.counts);
    const Tensor miss = expert_product(walk_.exact, matrices_of(first).down, (exact - seen).mul_(visits.agrees),
                                       batch.counts, precision_);
    // A token's experts share out the drift that its stream had before the branch.
    if (branch_.adds_plainly() && (is_shared(first) || !spec_.latent))
      miss.addcmul_(batch.exact - batch.seen, visits.share * visits.agrees);
    add_grouped_outer(sums.drift, miss.mul_(visits.balance), x, batch.counts, coarse(precision_));
  }

  void solve_writer(int64_t first, const ExpertSums& sums) const {
    const int64_t count = sums.upper.size(0), sampled = is_shared(first) ? 0 : routed_.sample.size(0);
    const Tensor weights = routed_.sample_weights * std::sqrt(sums.upper.size(1));
    for (int64_t done = 0, step = ceil_div(gathered_visits(routed_.sample.size(1)), sampled + 1);
         sampled > 0 && done < count; done += step) {
      const TokenCounts counts(std::min(step, count - done), sampled);
      const int64_t size = std::ssize(counts);
      const Tensor values =
          values_of(walk_.rounded, first + done, routed_.sample.repeat({size, 1}), weights.repeat({size, 1}), counts);
      add_grouped_gram(sums.upper.narrow(0, done, size), values, counts, precision_);
    }
    const Hessian hessian = walk_.factorized(sums.upper, sums.drift);
    SolverTask task = {{matrices_of(first).down}, count, &hessian};
    if (corrects_drift()) {
      task.corrected = [&](const Tensor& rows, int64_t expert, int64_t row) {
        const Tensor drift = sums.drift.narrow(0, expert, rows.size(0)).narrow(1, row, rows.size(1));
        return rows.add(solve(hessian.matrices(expert, rows.size(0)), drift), walk_.options.drift);
      };
    }
    walk_.solve(task);
  }

  const ExpertWalk& walk_;
  const BranchSpec& branch_;
  const ExpertsSpec& spec_;
  ScalarType precision_;
  Device device_;
  RoutedTokens routed_;
};

}  // namespace

int64_t walk_experts(const ExpertWalk& walk, const BranchSpec& branch) { return ExpertWalker(walk, branch).run(); }

int64_t expert_sum_values(int64_t hidden, int64_t intermediate) {
  return std::max(2 * hidden * hidden, intermediate * (intermediate + hidden));
}

int64_t experts_at_once(int64_t hidden, int64_t intermediate) {
  constexpr int64_t most_values = 1 << 27;
  return std::max<int64_t>(most_values / expert_sum_values(hidden, intermediate), 1);
}

int64_t gathered_visits(int64_t hidden) { return std::min<int64_t>(ceil_div(1 << 24, hidden), 1 << 14); }

}  // namespace vqround
