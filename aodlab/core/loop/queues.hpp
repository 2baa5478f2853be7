// The two lock-free containers through which the streaming thread and the caller's thread pass data. Neither thread
// ever waits for the other, and nothing is allocated.
#pragma once

#include <atomic>
#include <cstddef>

namespace aod {

// A first-in, first-out queue of pointers for a single producer and a single consumer (SPSC).
template <class T, size_t Capacity>
class SpscQueue {
public:
    // Appends an item, or returns false if the queue is full. Only the producer may call it.
    bool push(T* item) {
        const size_t tail = tail_.load(std::memory_order_relaxed);
        if (tail - head_.load(std::memory_order_acquire) == Capacity) return false;
        items_[tail % Capacity] = item;
        tail_.store(tail + 1, std::memory_order_release);
        return true;
    }

    // Returns the oldest item, or null if the queue is empty. Only the consumer may call it.
    T* front() const {
        const size_t head = head_.load(std::memory_order_relaxed);
        const bool empty = head == tail_.load(std::memory_order_acquire);
        return empty ? nullptr : items_[head % Capacity];
    }

    // Does the same as front(), and also removes the item.
    T* pop() {
        T* item = front();
        if (item) head_.store(head_.load(std::memory_order_relaxed) + 1, std::memory_order_release);
        return item;
    }

private:
    // These count the items popped and pushed. Each has its own cache line, since different threads write them.
    alignas(64) std::atomic<size_t> head_{0};
    alignas(64) std::atomic<size_t> tail_{0};
    T* items_[Capacity];
};

// Passes the latest of a series of values from one writer to one reader. Each of them owns one of three copies, and
// swaps it atomically with the spare copy to publish or to read a value.
template <class T>
class TripleBuffer {
public:
    // Returns the writer's copy, which is to be filled in completely before publish().
    T& write_buffer() { return copies_[writer_]; }
    void publish() { writer_ = spare_.exchange(writer_ | unread) & ~unread; }

    // Returns the value that was published last. It stays valid until the reader calls this again.
    const T& latest() {
        if (spare_.load() & unread) reader_ = spare_.exchange(reader_) & ~unread;
        return copies_[reader_];
    }

private:
    static constexpr int unread = 4;  // This bit is set in `spare_` while that copy is newer than the reader's.
    T copies_[3] = {};
    int writer_ = 0;
    int reader_ = 1;
    std::atomic<int> spare_{2};
};

}  // namespace aod
