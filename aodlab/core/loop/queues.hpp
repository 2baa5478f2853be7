// The two ways in which the loop and its caller hand things over. Neither ever waits for the other.
#pragma once

#include <atomic>
#include <cstddef>

namespace aod {

// A queue of pointers, for one producer and one consumer.
template <class T, size_t Capacity>
class Ring {
public:
    bool push(T* item) {
        const size_t tail = tail_.load(std::memory_order_relaxed);
        if (tail - head_.load(std::memory_order_acquire) == Capacity) return false;
        items_[tail % Capacity] = item;
        tail_.store(tail + 1, std::memory_order_release);
        return true;
    }
    T* front() const {
        const size_t head = head_.load(std::memory_order_relaxed);
        const bool empty = head == tail_.load(std::memory_order_acquire);
        return empty ? nullptr : items_[head % Capacity];
    }
    T* pop() {
        T* item = front();
        if (item) head_.store(head_.load(std::memory_order_relaxed) + 1, std::memory_order_release);
        return item;
    }

private:
    alignas(64) std::atomic<size_t> head_{0};
    alignas(64) std::atomic<size_t> tail_{0};
    T* items_[Capacity];
};

// The latest of a series of values, for one writer and one reader. Each has a copy of its own, and they trade
// through a third.
template <class T>
class TripleBuffer {
public:
    T& draft() { return copies_[writer_]; }
    void publish() { writer_ = spare_.exchange(writer_ | unread) & ~unread; }

    const T& latest() {
        if (spare_.load() & unread) reader_ = spare_.exchange(reader_) & ~unread;
        return copies_[reader_];
    }

private:
    static constexpr int unread = 4;
    T copies_[3] = {};
    int writer_ = 0;
    int reader_ = 1;
    std::atomic<int> spare_{2};
};

}  // namespace aod
